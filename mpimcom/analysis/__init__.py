"""What is done with finished blocks: padding, cutouts, noise, stars, pictures and the report."""
