"""What a choice is reported as: the result, its table, its report and its plots."""
