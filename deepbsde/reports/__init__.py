"""Tables, figures, exact solutions and the paper's experiments."""
