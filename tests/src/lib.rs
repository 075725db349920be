//! Rota's simulator, scripted scenarios and real-process tests.
