"""`as_ipopt`: this solver under Ipopt's names."""
