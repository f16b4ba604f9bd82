"""After the drive: decides every match again, with the whole map at hand."""
