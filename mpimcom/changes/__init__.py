"""The changing sky: each exposure held against the model that the coadd is made from."""
