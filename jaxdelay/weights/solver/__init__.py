"""One problem, one certificate and one stopping rule, under two step rules: projected gradient, and Newton's."""
