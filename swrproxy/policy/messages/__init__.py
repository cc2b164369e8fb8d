"""What is sent, to the client and to the origin?"""
