"""`make gpu`: are the answers right on this device, and how fast do they come?"""
