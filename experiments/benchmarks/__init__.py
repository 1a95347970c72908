"""Speed, memory and accuracy, each as a part of one command."""
