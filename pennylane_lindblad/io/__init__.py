"""What results share: warnings, progress bars, plots and the file container."""
