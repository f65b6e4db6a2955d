"""The validated, frozen settings; reading and writing them."""
