"""The central methods: sequential quadratic programming (SQP), and the SOCP relaxation."""
