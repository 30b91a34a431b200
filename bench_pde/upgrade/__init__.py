"""The code that only the stored files of earlier releases need. Only their readers import it."""
