"""`as_ipopt`: this solver in the place of Ipopt, and of the compiled tools around it."""
