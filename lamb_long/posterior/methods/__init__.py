"""What each method adds to its draws, behind the one interface of ``base.MethodRecord``."""
