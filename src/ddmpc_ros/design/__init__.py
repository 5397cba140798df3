"""Choices and forecasts made by judging the loop on plants drawn from the fit."""
