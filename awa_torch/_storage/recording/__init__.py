"""Write a run while its model trains. `recorder` follows the steps; `iterates` or `means` makes the snapshots."""
