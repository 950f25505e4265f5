"""The report: `digest` gathers what it shows of a query, `findings` words it, and `page` lays it out."""
