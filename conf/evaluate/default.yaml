# The defaults of deepbsde.Evaluation. Keys written here override them.
{}
