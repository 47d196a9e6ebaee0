"""Cox's partial likelihood, with coefficients that vary over follow-up and with frailties."""
