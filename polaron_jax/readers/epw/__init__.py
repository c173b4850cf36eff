"""From the files of EPW (Lee and others, npj Comput. Mater. 9, 156, 2023) to a crystal."""
