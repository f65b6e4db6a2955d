"""One block as tasks, and their results as a coadd. (`mpimcom.coadd` is a function, hence this name.)"""
