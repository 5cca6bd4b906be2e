"""`auto`: choosing the method that reaches a tolerance soonest, by models of their cost."""
