"""May this answer be stored: for how long, for whom, and in which encodings?"""
