"""From the Avro schemas to what query engines take: SQL, and Parquet."""
