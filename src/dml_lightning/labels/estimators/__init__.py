"""Estimators turn a product and normal draws into price and derivative labels."""
