"""HiSTGNN and its rivals: networks that read all stations' history and give all leads at once."""
