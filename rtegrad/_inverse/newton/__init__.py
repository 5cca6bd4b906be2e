"""`gauss_newton`: fits data by linearizing the model, with weights from the noise."""
