"""From visits and records to each patient's QALYs and costs, with gaps imputed."""
