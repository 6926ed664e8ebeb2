"""One fold: from training and validation trials to a decoder. Test trials never come here."""
