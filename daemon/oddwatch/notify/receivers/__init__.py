"""Each module here sends notifications to one type of receiver."""
