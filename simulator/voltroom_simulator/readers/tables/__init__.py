"""Tables as people save them: text, workbooks and JSON, with their numbers and times."""
