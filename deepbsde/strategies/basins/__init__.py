"""A mean that is made in several basins, or in one that plain paths hardly ever reach."""
