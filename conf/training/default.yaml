# The defaults of deepbsde.Training. Keys written here override them.
{}
