"""The classes that `make proto` generates from proto/, and the codecs between them and our values."""
