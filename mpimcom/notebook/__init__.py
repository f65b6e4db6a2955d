"""What `mpimcom.coadd` needs to take objects in memory, and to speak in a notebook."""
