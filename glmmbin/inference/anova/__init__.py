"""Tests of terms, of linear hypotheses, and of one model against another."""
