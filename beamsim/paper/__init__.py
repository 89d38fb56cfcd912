"""The experiments of Sifaou and Simeone (arXiv:2405.15415)."""
