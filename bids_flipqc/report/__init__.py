"""Pictures, pages and tables.

Every picture is stored with the subject's left on the left. Its L and R are page elements
inside the frame that the radiological switch mirrors, so they cannot part from their sides.
"""
