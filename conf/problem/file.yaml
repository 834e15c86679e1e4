# Chosen by problem_file=. Keys written here override those of the file.
{}
