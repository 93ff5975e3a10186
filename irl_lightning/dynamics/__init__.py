"""Models of where choices lead: declared laws, a learned generative model, and the observed moves."""
