"""The implicit backward pass: the gradient of a solution, from its optimality conditions."""
