"""One field's linear algebra. Solvers know no formula."""
