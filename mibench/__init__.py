"""Fast, leak-proof motor-imagery EEG studies."""

__version__ = "0.1.0"
