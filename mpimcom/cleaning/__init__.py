"""What real exposures need before and after a coadd. Arrays in, arrays out."""
