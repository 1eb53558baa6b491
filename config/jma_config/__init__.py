"""Settings and the product catalog: validated, frozen, and free of any knowledge of the pipeline."""
