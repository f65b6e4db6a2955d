"""What a run would do: coverage, costs, checks and proposals. Nothing here writes a product."""
