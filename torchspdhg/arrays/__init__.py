"""Tensors and devices: conversion, sums by batch item, digests and thumbnails."""
