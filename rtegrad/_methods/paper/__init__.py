"""The paper's particle methods, P-OTD and P-DTO."""
