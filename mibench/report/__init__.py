"""Statistics, tables, figures and the HTML page: views of the stored runs."""
