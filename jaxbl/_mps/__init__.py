"""The MPS + AUX files of MibS, BOBILib and BilevelLib."""
