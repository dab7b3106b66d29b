"""The scikit-learn estimators beside `ExactKMeans`. Users' pickles name these modules."""
