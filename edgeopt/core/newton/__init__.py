"""Newton steps, for the stopping rule, the pooled fit and the methods that take them."""
