"""What a run leaves behind: the verdict, the summary, the files and the page."""
