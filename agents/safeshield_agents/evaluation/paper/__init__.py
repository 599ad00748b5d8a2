"""The examples of Agrawal and Panagou (2022), and the question that they leave open."""
