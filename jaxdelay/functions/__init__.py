"""The public array functions, which check their input and ask an evaluator."""
