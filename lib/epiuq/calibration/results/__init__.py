"""What a calibration returns. These types hold and report, and fit nothing."""
