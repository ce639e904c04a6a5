"""The five papers, each as data and a few lines over the general tools."""
