"""DL-STF, of Ghaderi et al.: one LSTM stack per lead, each over all stations at once."""
