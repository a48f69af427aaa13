"""The formulations of Menke, Abraham, Parpas and Stoianov (2016), and their study."""
