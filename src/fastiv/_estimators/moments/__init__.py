"""GMM, CUE, generalised empirical likelihood and their regularised forms."""
